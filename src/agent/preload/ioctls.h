/* The ioctls by which a program hands its memory to someone else: its own userfaultfd, or a device.
 */
#pragma once

#include "agent/os/call.h"

call_handler ioctls_intercept;
