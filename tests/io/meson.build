executable('held_io', 'held_io.c', link_with: guest_common, override_options: plain,
           include_directories: include_directories('../programs'),
           dependencies: [threads, guest_uring])
