format: 1
max_attenuation: 10
