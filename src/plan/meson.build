plan = declare_dependency(dependencies: [ini_file, text, libm],
  link_with: static_library('plan', files('inputs.c', 'model.c', 'output.c', 'plan.c', 'prices.c'),
                            c_args: strict, dependencies: [ini_file, text]))
