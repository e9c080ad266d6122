project('memblade', 'c',
  version: '0.2.0',
  license: 'Apache-2.0',
  meson_version: '>=1.0',
  default_options: ['c_std=gnu11', 'warning_level=2', 'optimization=2', 'debug=true',
                    'b_pie=true', 'b_lundef=false'])

cc = meson.get_compiler('c')
add_project_arguments('-D_GNU_SOURCE', '-DMEMBLADE_VERSION="@0@"'.format(meson.project_version()),
                      '-ffunction-sections', language: 'c')
add_project_link_arguments('-Wl,--gc-sections', '-Wl,-z,now', language: 'c')

# Product code is held to these; tests are not.
strict = ['-Wconversion', '-Wshadow']
includes = include_directories('src')
private_dir = get_option('libdir') / 'memblade'

threads = dependency('threads')
xxhash = dependency('libxxhash', static: true)
lz4 = dependency('liblz4', static: true)
# Only LZ4's static library has this, and Fedora and RHEL install none.
if cc.has_function('LZ4_compress_fast_extState_fastReset', dependencies: lz4)
  add_project_arguments('-DHAVE_LZ4_FAST_RESET', language: 'c')
endif
jansson = dependency('jansson')
openssl = dependency('openssl', version: '>=3.0')
libm = cc.find_library('m')

subdir('src/base')
subdir('src/proto')
subdir('src/net')
subdir('src/service')
subdir('src/store')
subdir('src/blade')
subdir('src/host/vault')
subdir('src/host')
subdir('src/agent')
subdir('src/plan')
subdir('src/cli')
subdir('src/export')
subdir('src/released')
subdir('bench')
subdir('man')
subdir('packaging')

# Declared here so that they land side by side in the build tree, where they find each other.
executable('memblade', launcher_sources, c_args: strict, dependencies: launcher_deps,
           install: true)
executable('memblade-tool', tool_sources, c_args: strict, dependencies: tool_deps,
           install: true, install_dir: private_dir)
executable('memblade-export', export_sources, c_args: strict, dependencies: export_deps,
           install: true, install_dir: private_dir)
executable('memblade-bench', bench_sources, c_args: strict, dependencies: bench_deps,
           install: true, install_dir: private_dir)
executable('memblade-tpcc', tpcc_server_sources, c_args: strict, dependencies: tpcc,
           install: true, install_dir: private_dir)
shared_library('memblade-agent', agent_sources, c_args: strict + agent_args,
               link_args: agent_link_args, dependencies: agent_deps,
               gnu_symbol_visibility: 'hidden', override_options: ['b_sanitize=none'],
               install: true, install_dir: private_dir)

if get_option('tests')
  subdir('tests')
endif
