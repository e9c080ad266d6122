cmocka = dependency('cmocka')

subdir('unit')
subdir('programs')
subdir('fuzz')
