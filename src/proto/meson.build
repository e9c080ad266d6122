# The agent compiles these itself: they neither allocate nor lock.
proto_freestanding = files('arena_read.c', 'dead_holds.c', 'ticket.c')

proto_deps = [base, lz4, jansson]
proto = declare_dependency(dependencies: proto_deps,
  link_with: static_library('proto', proto_freestanding, files('channel.c', 'control.c'),
                            c_args: strict, dependencies: proto_deps))
