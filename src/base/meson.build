# The agent compiles these itself: they neither allocate nor lock.
base_freestanding = files('page.c', 'page_hash_avx2.c', 'page_hash_sse2.c', 'message.c',
                          'executable.c', 'userfaultfd.c')

base_sources = files(
  'closer.c',
  'file.c',
  'free_memory.c',
  'id_index.c',
  'log.c',
  'loop.c',
  'paths.c',
  'priority.c',
  'swap_safety.c',
  'text_file.c',
  'units.c',
)

base_lib = static_library('base', base_freestanding, base_sources,
  c_args: strict + ['-DMEMBLADE_PRIVATE_DIR="@0@"'.format(private_dir)],
  include_directories: includes, dependencies: [xxhash])
base = declare_dependency(link_with: base_lib, include_directories: includes,
                          dependencies: [xxhash])
