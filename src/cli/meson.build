settings = declare_dependency(dependencies: [ini_file],
  link_with: static_library('settings',
    files('help.c', 'option_values.c', 'options.c', 'settings.c', 'settings_check.c'),
    c_args: strict, dependencies: [ini_file]))

launcher_sources = files('launcher.c')
launcher_deps = [base, settings]

tool_sources = files('daemons.c', 'tool.c')
tool_deps = [host, blade, settings, service]
