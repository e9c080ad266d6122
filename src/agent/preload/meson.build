agent_preload = files(
  'advising.c', 'credentials.c', 'exec.c', 'filters.c', 'fork.c', 'hooks.c', 'intercept.c',
  'ioctls.c', 'mapping.c', 'pagemap.c', 'qemu.c', 'qemu_options.c', 'sandbox.c', 'start.c',
  'status.c',
)
