/* The guest's side of the budget: hearing the host's terms, and telling it how much is where. */
#pragma once

void levels_read_terms(void);
/* Also asks for more, while the host has some. */
void levels_publish(void);
