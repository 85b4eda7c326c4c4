# scripts/train_postfilter.py
format: 1
seed: 0
scenes: 2500 # about 3 MB each, on disk
steps: 10000
batch_frames: 768 # of 32 ms
learning_rate: 0.004
save_every: 250
