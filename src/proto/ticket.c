#include "proto/ticket.h"

#include <string.h>

static const char digits[] = "0123456789abcdef";

void ticket_to_text(const struct ticket *ticket, char text[TICKET_TEXT_ROOM])
{
    const uint8_t *bytes = (const uint8_t *)ticket;
    for (size_t i = 0; i < sizeof(*ticket); i++) {
        *text++ = digits[bytes[i] >> 4];
        *text++ = digits[bytes[i] & 15];
    }
    *text = '\0';
}

bool ticket_from_text(const char *text, struct ticket *ticket)
{
    if (strspn(text, digits) != TICKET_TEXT_ROOM - 1)
        return false;
    uint8_t *bytes = (uint8_t *)ticket;
    for (size_t i = 0; i < sizeof(*ticket); i++, text += 2)
        bytes[i] =
            (uint8_t)((strchr(digits, text[0]) - digits) << 4 | (strchr(digits, text[1]) - digits));
    ticket->terms.name[NAME_ROOM - 1] = '\0';
    ticket->address[sizeof(ticket->address) - 1] = '\0';
    ticket->path[sizeof(ticket->path) - 1] = '\0';
    return true;
}
