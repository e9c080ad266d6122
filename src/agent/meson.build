agent_sources = base_freestanding
agent_args = []
agent_link_args = []
agent_deps = [declare_dependency(include_directories: includes)]
