# The agent compiles these itself: they neither allocate nor lock.
proto_freestanding = files('arena_read.c', 'dead_holds.c', 'ticket.c')

proto_sources = files('channel.c', 'control.c')

wire_sources = files('key.c', 'wire_buffer.c', 'wire_socket.c', 'wire_stream.c', 'wire_tls.c',
                     'wire_uri.c')
proto_sources += wire_sources

# Only its headers are needed: the library is loaded when an ofi:// address is used.
if cc.has_header('rdma/fabric.h', required: get_option('libfabric'))
  proto_sources += files('wire_fabric.c', 'wire_fabric_endpoint.c', 'wire_fabric_link.c',
                         'wire_fabric_read.c')
  # Never built: this tells editors and linters how to compile it.
  static_library('fabric_absent', 'wire_fabric_absent.c', c_args: strict, dependencies: [base],
                 build_by_default: false)
else
  proto_sources += files('wire_fabric_absent.c')
endif

proto_lib = static_library('proto', proto_freestanding, proto_sources, c_args: strict,
                           dependencies: [base, lz4, jansson, openssl])
proto = declare_dependency(link_with: proto_lib, dependencies: [base, lz4, jansson, openssl])
