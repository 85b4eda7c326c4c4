# scripts/train_live_postfilter.py
format: 1
seed: 0
scenes: 700 # about 3 MB each, on disk
steps: 6000
batch_frames: 1024 # of 16 ms
learning_rate: 0.004
save_every: 500
