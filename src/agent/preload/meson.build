agent_preload = files(
  'credentials.c', 'exec.c', 'fork.c', 'hooks.c', 'intercept.c', 'qemu.c', 'start.c', 'status.c',
)
