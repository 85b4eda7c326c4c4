# For scripts/train_unrolled.py --config, on a GPU. It has not run on one.
format: 1
steps: 30000
batch_size: 16
rooms: 5000
n_iter: 8
width: 128
depth: 8
learning_rate: 0.002
save_every: 500
precision: bfloat16
