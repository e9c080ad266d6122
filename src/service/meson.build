# The launcher links this too, so it needs no shared library.
inih = dependency('inih', static: true)
ini_file = declare_dependency(dependencies: [base, inih],
  link_with: static_library('ini_file',
                            files('ini_file.c', 'nearest.c', 'option.c', 'option_values.c'),
                            c_args: strict, dependencies: [base, inih]))

text = declare_dependency(dependencies: [base, jansson],
  link_with: static_library('text', files('grid.c', 'json_values.c', 'text.c'),
                            c_args: strict, dependencies: [base, jansson]))

microhttpd_headers = dependency('libmicrohttpd').partial_dependency(compile_args: true)
service = declare_dependency(dependencies: [text],
  link_with: static_library('service', files('metrics.c', 'notify.c', 'prometheus.c'),
                            c_args: strict, dependencies: [base, jansson, microhttpd_headers]))
