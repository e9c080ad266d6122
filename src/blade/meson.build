blade_sources = files(
  'admin.c', 'arena.c', 'arena_file.c', 'arena_recover.c', 'batch.c', 'blade.c', 'chunks.c',
  'references.c', 'connection.c', 'direct.c', 'grants.c', 'greeting.c', 'heap.c', 'hosts.c',
  'listener.c', 'packing.c', 'pool.c', 'reply.c', 'room.c', 'saved.c',
  'server.c', 'stop.c', 'arena_table.c', 'upkeep.c')
blade_deps = [net, service]

blade = declare_dependency(dependencies: blade_deps,
  link_with: static_library('blade', blade_sources, c_args: strict, dependencies: blade_deps))
