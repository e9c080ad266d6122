scdoc = find_program('scdoc', native: true)

foreach page : ['memblade', 'memblade-run', 'memblade-host', 'memblade-blade', 'memblade-qemu',
                'memblade-setup',
                'memblade-export']
  custom_target(page + '.1', input: page + '.1.scd', output: page + '.1', command: scdoc,
                feed: true, capture: true, install: true, install_dir: get_option('mandir') / 'man1')
endforeach
