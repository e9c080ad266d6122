/* Where a page's way back begins: deciding, by its state, how a fault is served. */
#pragma once

#include "base/util.h"

/* Serves the queued faults that can be served now. */
void faults_serve(void);
/* False: try again. */
bool faults_serve_mover(uintptr_t address);
