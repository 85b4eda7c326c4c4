# Pass a copy with --config, and add what you change. docs/api.md lists every setting with its default.
format: 1
revision: 5 # keeps today's method in later releases
