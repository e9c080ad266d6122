/* madvise and process_madvise, on the program's thread. */
#pragma once

#include "agent/os/call.h"

call_handler advising_madvise, advising_process_madvise;
