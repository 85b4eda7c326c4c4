# scripts/train_postfilter.py
format: 1
seed: 1
scenes: 2500 # about 3 MB each, on disk
steps: 18000
batch_frames: 512 # of 32 ms
learning_rate: 0.002
save_every: 1000
start_share: 0.0 # of the --start weights in the result
