settings = declare_dependency(dependencies: [ini_file],
  link_with: static_library('settings',
    files('help.c', 'option_readers.c', 'options.c', 'settings.c', 'settings_check.c'),
    c_args: strict, dependencies: [ini_file]))

launcher_sources = files('keeper.c', 'launcher.c', 'private_host.c', 'run.c',
                         'run_command.c', 'run_private.c')
launcher_deps = [base, settings, proto]

views = declare_dependency(dependencies: [text],
  link_with: static_library('views',
    files('stats.c', 'host_view.c', 'top_view.c'),
    c_args: strict, dependencies: [base, jansson]))

tool_sources = files('admin.c', 'daemons.c', 'doctor.c', 'drain.c', 'keygen.c', 'set.c', 'set_home.c',
                     'stat.c', 'tool.c', 'top.c')
tool_deps = [host, blade, settings, service]
tool_deps += [plan]
tool_deps += [store, views, dependency('ncursesw')]
