# Programs that the system tests run as guests. A sanitizer's runtime would take over their memory.
guest_programs = {
  'allocate': ['allocate.c'],
  'holder': ['holder.c'],
  'lifecycle': ['lifecycle.c', 'lifecycle_filters.c', 'lifecycle_jails.c', 'lifecycle_watch.c'],
  'model': ['model.c', 'model_content.c', 'model_mapping.c', 'model_record.c', 'model_remap.c'],
  'semantics': ['semantics.c', 'semantics_access.c', 'semantics_mapping.c', 'semantics_newer.c'],
  'steady': ['steady.c'],
}

guest_uring = dependency('liburing')
plain = ['b_sanitize=none']
guest_common = static_library('guest-common', 'calls.c', 'common.c', override_options: plain)

foreach name, sources : guest_programs
  executable(name, sources, link_with: guest_common, override_options: plain,
             dependencies: [threads, guest_uring])
endforeach

executable('steady-static', 'steady.c', link_with: guest_common, link_args: '-static', pie: false,
           dependencies: threads, override_options: plain + ['b_pie=false'])
