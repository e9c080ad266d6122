#pragma once

#include "host/listener.h"

/* Serves a request of proto/control.h, and closes the peer once it is answered. */
void control_serve(struct peer *peer, const char *text, size_t length);
