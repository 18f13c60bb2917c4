/* A driver that attaches to any device, and does what the running case says. */
#ifndef CARD_H
#define CARD_H

#include "rig.h"

#include <dev/mii/miivar.h>

#define CARD_SOFTC_SIZE 1024

/* What a case leaves NULL succeeds, and does nothing. */
extern struct card {
	device_attach_t *attach;
	device_detach_t *detach;
	miibus_readreg_t *readreg;
	miibus_writereg_t *writereg;
} card;

#endif
