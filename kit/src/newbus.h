/* What the files of newbus share. */
#ifndef BUSDMA_KIT_NEWBUS_H
#define BUSDMA_KIT_NEWBUS_H

#include "private.h"

/* What newbus keeps for a device, at its context pointer. A device with no parent keeps it for good. */
struct node {
	device_t dev, parent;
	int slot;
	u_int order;
	void *ivars;
	uint32_t flags;
	u_int busy;
	bool is_disabled, is_quiet;
	struct pci_state *pci_state; /* one of the host's blocks, or NULL */

	/* A child that was added by name keeps these. Any other device has them while it has a driver. */
	bool is_named;
	devclass_t devclass;
	int unit;
	char nameunit[32];

	/* These are set from the probe to the detach. */
	driver_t *driver;
	void *softc, *own_softc; /* the same, unless the driver has set another */
	char desc[128];
	device_state_t state;

	TAILQ_ENTRY(node) link;
};

struct node *busdma_kit_node_of(device_t dev);
#define node_of busdma_kit_node_of

/* Gives the device that unit of the class, or the first that is free. EEXIST if it is taken. */
int busdma_kit_node_name(struct node *node, const char *name, int unit);
void busdma_kit_node_unname(struct node *node);

#endif
