cmocka = dependency('cmocka')

subdir('unit')
if import('fs').is_dir('pager')
  subdir('pager')
endif
subdir('programs')
subdir('io')
subdir('fuzz')
