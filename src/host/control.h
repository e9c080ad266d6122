#pragma once

#include "host/listener.h"

/* Serves a request of proto/control.h, and closes the caller once it is answered. */
void control_serve(struct caller *caller, const char *text, size_t length);
