static_library('released', files('blade_formats.c', 'guest_protocol.c', 'host_files.c'),
               c_args: strict, dependencies: [base, jansson])
