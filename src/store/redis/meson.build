store_sources += files('call.c', 'channel.c', 'cluster.c', 'forget.c',
                       'health.c', 'identity.c', 'node.c',
                       'store.c', 'uri.c')
store_deps += [dependency('hiredis')]
