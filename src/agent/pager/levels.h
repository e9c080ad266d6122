/* The guest's side of the budget: hearing the host's terms, and telling it how much is where. */
#pragma once

#include "base/util.h"

void levels_read_terms(void);
/* Whether levels_publish() would ask the host for a larger allowance. */
bool levels_want_more(void);
void levels_publish_victim_age(void);
/* Also asks for more, while the host has some. */
void levels_publish(void);
