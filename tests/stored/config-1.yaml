# The default settings. Pass a copy with --config, keeping only what you change. docs/api.md describes each.
format: 1
n_iter: 30
source_model: band
update: ip
window: hann
window_seconds: 0.384
overlap: 0.75
prior: "null"
prior_strength: 0.25
prior_scale: adaptive
fade: true
start: directions
refine: true
find_others: true
dereverb: false
scale: inverse
ref_mic: 0
