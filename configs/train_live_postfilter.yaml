# scripts/train_live_postfilter.py
format: 1
seed: 1
scenes: 450 # about 3 MB each, on disk
steps: 3500
batch_frames: 1024 # of 16 ms
learning_rate: 0.002
save_every: 500
start_share: 0.5 # of the --start weights in the result. Less removes more noise, and harms a lone or sudden talker.
