net_sources = files('buffer.c', 'key.c', 'lookup.c', 'socket.c', 'stream.c', 'tls.c', 'uri.c')

# Only its headers are needed: the library is loaded when an ofi:// address is used.
if cc.has_header('rdma/fabric.h', required: get_option('libfabric'))
  net_sources += files('fabric.c', 'fabric_endpoint.c', 'fabric_link.c', 'fabric_read.c')
  # Never built: this tells editors and linters how to compile it.
  static_library('fabric_absent', 'fabric_absent.c', c_args: strict, dependencies: [base],
                 build_by_default: false)
else
  net_sources += files('fabric_absent.c')
endif

net_deps = [proto, openssl, threads]
net = declare_dependency(dependencies: net_deps,
  link_with: static_library('net', net_sources, c_args: strict, dependencies: net_deps))
