# The NBD protocol makes no system calls, and is tested against a model of the device.
export_protocol = files('client.c', 'commands.c', 'handshake.c', 'replies.c')

# Its memory is locked, so it takes from the services only what needs no library.
export_sources = export_protocol + files('blocks.c', 'direct.c', 'export.c', 'link.c', 'server.c',
                                         '../cli/export_main.c', '../service/notify.c')
export_deps = [base, proto, settings]
