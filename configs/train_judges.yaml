# scripts/train_judges.py
format: 1
seed: 1
scenes: 2400 # about 2 MB each, on disk
epochs: 12 # of the judge of turns
pair_steps: 6000 # of the judge of speakers
learning_rate: 0.003
