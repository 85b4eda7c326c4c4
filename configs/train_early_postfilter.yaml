# scripts/train_early_postfilter.py
format: 1
seed: 0
scenes: 400 # about 6 MB each, on disk
steps: 5000
batch_frames: 512 # of 32 ms
learning_rate: 0.0015
save_every: 500
start_share: 0.0 # of the --start weights in the result
