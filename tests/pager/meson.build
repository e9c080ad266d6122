fs = import('fs')

# The agent's files for which stand_ins/ has others, and those that only they need.
replaced = [
  'clone.c', 'credentials.c', 'descriptors.c', 'dial.c', 'door.c', 'errands.c', 'inputs.c',
  'link.c', 'own_memory.c', 'proc.c', 'protection.c', 'relatives.c', 'say.c', 'signals.c',
  'sockets.c', 'startup.c', 'stopping.c', 'threads.c',
]

real_sources = files('../../src/proto/channel.c', '../../src/proto/dead_holds.c')
foreach source : agent_os + agent_core + agent_client + agent_memory + agent_pager
  if fs.name(source) not in replaced
    real_sources += source
  endif
endforeach

real_agent = static_library('real_agent', real_sources, include_directories: includes,
                            c_args: ['-include', meson.current_source_dir() / 'redirect.h'])

fakes = files(
  'content.c', 'main.c', 'report.c', 'scenario.c', 'scheduler.c',
  'host/answers.c', 'host/host.c', 'host/records.c',
  'kernel/access.c', 'kernel/advice.c', 'kernel/calls.c', 'kernel/fork.c', 'kernel/frame_file.c',
  'kernel/mappings.c', 'kernel/messages.c', 'kernel/space.c', 'kernel/userfaultfd.c',
  'program/changes.c', 'program/device.c', 'program/model.c', 'program/program.c',
  'program/touch.c', 'program/watchdog.c',
  'stand_ins/clone.c', 'stand_ins/errands.c', 'stand_ins/inputs.c', 'stand_ins/link.c',
  'stand_ins/own_memory.c', 'stand_ins/proc.c', 'stand_ins/say.c', 'stand_ins/startup.c',
  'stand_ins/threads.c',
)

test_pager = executable('test_pager', fakes, include_directories: includes, link_with: real_agent,
                        c_args: ['-Wno-missing-field-initializers'])
test('pager', test_pager, timeout: 120)
