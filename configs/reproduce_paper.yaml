# Settings of scripts/reproduce_paper.py: the paper's grid, and how its rooms are simulated.
format: 1
seed: 0
seconds: 30.0 # the paper does not state the length, and 10 s leave every method several dB short of its figures
draws: 2 # pairs of talkers for each point of the grid
spacing: 0.21
distance: 1.0
snr_db: [10, 20, 30]
# The absorption is fitted to t60, and the size to the direct-to-reverberant ratio.
rooms:
  - { t60: 0.05, drr_db: 6.8, angles: [[45, 135], [45, 90], [20, 160]] }
  - { t60: 0.2, drr_db: 4.5, angles: [[50, 130], [50, 90], [10, 170]] }
  - { t60: 0.4, drr_db: 3.3, angles: [[50, 130], [50, 90], [10, 170]] }
iterations: 100
gradient_iterations: 350
crowd_sizes: [3, 4] # talkers, for the claim that K - 1 priors order K of them
crowd_trials: 20
