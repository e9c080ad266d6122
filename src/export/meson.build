# These reach neither clients nor the host by themselves, and are tested against a model.
export_protocol = files('blocks.c', 'client.c', 'commands.c', 'handshake.c', 'replies.c')

# Its memory is locked, so it takes from the services only what needs no library.
export_sources = export_protocol + files('direct.c', 'export.c', 'link.c', 'server.c',
                                         '../cli/export_main.c', '../service/notify.c')
export_deps = [base, proto, settings]
