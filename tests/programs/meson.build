# Programs that the system tests run as guests. A sanitizer's runtime would take over their memory.
guest_programs = {
  'model': ['model.c', 'model_content.c', 'model_mapping.c', 'model_record.c', 'model_remap.c',
            'calls.c'],
  'steady': ['steady.c'],
}

foreach name, sources : guest_programs
  executable(name, sources, 'common.c', dependencies: threads,
             override_options: ['b_sanitize=none'])
endforeach
