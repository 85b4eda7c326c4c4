# Settings of scripts/train_source_model.py.
format: 1
seed: 0
steps: 800
batch_size: 4 # per process
seconds: 5.0
learning_rate: 0.003
save_every: 50
rooms: 200 # simulated once, then drawn at random
n_iter: 5
channels: 16
layers: 3
test_scenes: 40 # each in a new room
test_seconds: 10.0
precision: float32 # or bfloat16 or float16, for mixed precision
revision: 5
