cmocka = dependency('cmocka')

subdir('unit')
subdir('programs')
subdir('io')
subdir('fuzz')
