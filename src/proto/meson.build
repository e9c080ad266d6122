# The agent compiles these itself: they neither allocate nor lock.
proto_freestanding = files('arena_read.c')

proto_sources = files('control.c')

proto_lib = static_library('proto', proto_freestanding, proto_sources, c_args: strict,
                           dependencies: [base, lz4, jansson, openssl])
proto = declare_dependency(link_with: proto_lib, dependencies: [base, lz4, jansson, openssl])
