# Settings of scripts/train_unrolled.py, for one core of a CPU.
format: 1
seed: 0
steps: 3000
batch_size: 2 # per process
seconds: 5.0
sample_rate: 8000
mics: 2
rooms: 300 # that are simulated
n_iter: 5
width: 32 # of the networks' hidden layers
depth: 4 # of the second stage
learning_rate: 0.005
postfilter_rate: 0.0003 # the learning rate of the shipped post-filter, with which the second stage begins
iteration_weight: 0.3 # of the iterations' mean loss, beside the output's
save_every: 100
precision: float32 # or bfloat16 or float16, for mixed precision
test_scenes: 100
