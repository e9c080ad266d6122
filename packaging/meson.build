prefix = get_option('prefix')
# Worked out here, since Meson fixes sysconfdir when a build folder is first set up.
etc = prefix == '/usr' ? '/etc' : prefix / 'etc'
data = get_option('datadir')

places = {
  'bindir': prefix / get_option('bindir'),
  'privatedir': prefix / private_dir,
  'configdir': etc / 'memblade',
  'hardening': import('fs').read('system/hardening.ini').strip(),
}

foreach unit : ['memblade-host.service', 'memblade-blade.service', 'memblade-export@.service',
                'memblade-swap.service']
  configure_file(input: 'system' / unit + '.in', output: unit, configuration: places,
                 install_dir: 'lib/systemd/system', install_mode: 'rw-r--r--')
endforeach
install_data('system/sysusers.conf', rename: 'memblade.conf', install_dir: 'lib/sysusers.d')
install_data('system/tmpfiles.conf', rename: 'memblade.conf', install_dir: 'lib/tmpfiles.d')
install_data('system/60-memblade.rules', install_dir: 'lib/udev/rules.d')
install_data('system/50-memblade.conf', install_dir: 'lib/sysctl.d')
meson.add_install_script('install-config', etc / 'memblade',
                         files('config/host.conf', 'config/blade.conf'))

install_data('libvirt/memblade-qemu', install_dir: get_option('bindir'), install_mode: 'rwxr-xr-x')
configure_file(input: 'libvirt/apparmor.in', output: 'memblade', configuration: places,
               install_dir: etc / 'apparmor.d/abstractions/libvirt-qemu.d',
               install_mode: 'rw-r--r--')

install_data('selinux/memblade.te', 'selinux/memblade.fc', install_dir: data / 'memblade/selinux')

install_subdir('setup', install_dir: data / 'memblade')
install_symlink('memblade-setup', install_dir: get_option('bindir'),
                pointing_to: '..' / data / 'memblade/setup/memblade-setup')

install_data('memblade.bash', rename: 'memblade', install_dir: data / 'bash-completion/completions')
install_data('alerts.yml', install_dir: data / 'memblade')
