# scripts/train_postfilter.py
format: 1
seed: 0
scenes: 2500 # about 3 MB each, on disk
steps: 26000
batch_frames: 512 # of 32 ms
learning_rate: 0.0025
save_every: 1000
