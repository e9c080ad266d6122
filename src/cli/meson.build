launcher_sources = files('launcher.c')
launcher_deps = [base]
tool_sources = files('launcher.c')
tool_deps = [host, blade]
