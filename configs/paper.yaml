# The paper's algorithm and settings: the same as --preset paper, and GuidedIVA.paper.
format: 1
revision: 1
n_iter: 100
source_model: laplace
window: hamming
window_seconds: 0.128 # 2048 samples at 16 kHz
overlap: 0.5
prior_strength: 0.025 # 1 / sigma^2
prior_ridge: 1e-3 # lambda_E
prior_scale: absolute # the input is first scaled to RMS 0.5
fade: false
start: identity
refine: false
find_others: false
background: false
model_bandwidth: 1e6 # every bin
sensor_floor: 0
diffuse_floor: 0
