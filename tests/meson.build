cmocka = dependency('cmocka')

subdir('unit')
subdir('pager')
subdir('programs')
subdir('io')
subdir('fuzz')
