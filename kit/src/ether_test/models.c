/* Opening QEMU's cards, and standing between the stack and the driver where a model differs from its chip. */
#include "test.h"

#define TULIP_POLL_TRANSMIT 0x08
#define TULIP_POLL_RECEIVE 0x10

static bool needs_poll;

static struct card {
	device_t dev;
	if_t ifp;
	if_transmit_fn_t transmit; /* the driver's */
} cards[2];

/* QEMU's tulip does not poll its rings as the real chip does, so it is told after each frame. */
static void
demand_poll(device_t dev, bus_size_t ring)
{
	struct resource *regs = busdma_kit_resource_find(dev, SYS_RES_IOPORT, PCIR_BAR(0));

	if (regs == NULL)
		regs = busdma_kit_resource_find(dev, SYS_RES_MEMORY, PCIR_BAR(1));
	if (regs != NULL)
		bus_write_4(regs, ring, 1);
}

/*
 * QEMU's i8255x, pcnet, rtl8139 and tulip give a descriptor back before they have finished with it, so no frame
 * may be sent while either card's interrupt handler is looking for one.
 */
static int
transmit_between_interrupts(if_t ifp, struct mbuf *m)
{
	const struct card *card = &cards[ifp == cards[1].ifp];

	sx_xlock(busdma_kit_handler_lock);
	int error = card->transmit(ifp, m);
	if (needs_poll) {
		demand_poll(card->dev, TULIP_POLL_TRANSMIT);
		/* Its own, since the other card may be detaching. */
		demand_poll(card->dev, TULIP_POLL_RECEIVE);
	}
	sx_xunlock(busdma_kit_handler_lock);
	return (error);
}

static bool
starts_with(const char *text, const char *start)
{
	return (strncmp(text, start, strlen(start)) == 0);
}

static void
choose_workarounds(const char *model)
{
	static struct sx handler_lock;

	needs_poll = starts_with(model, "tulip");
	if (needs_poll || starts_with(model, "i82") || starts_with(model, "pcnet") || starts_with(model, "rtl8139")) {
		sx_init_flags(&handler_lock, "interrupt handlers", SX_RECURSE | SX_NOWITNESS);
		busdma_kit_handler_lock = &handler_lock;
	}
}

int
busdma_ether_open_qemu(const char *model, device_t devs[2])
{
	char descriptions[2][256];

	for (int i = 0; i < 2; i++) {
		if (snprintf(descriptions[i], sizeof(descriptions[i]), "%s,netdev=port%d,romfile=", model,
		    i) >= (int)sizeof(descriptions[i]))
			return (ENAMETOOLONG);
	}
	choose_workarounds(model);
	return (busdma_qemu_open((const char *[]){ descriptions[0], descriptions[1] }, 2, NULL, devs));
}

void
busdma_ether_adapt(const struct port *port)
{
	if (busdma_kit_handler_lock == NULL)
		return;
	/* The other's interface may have been freed, and this one be in its place. */
	if (cards[port->peer->index].ifp == port->ifp)
		cards[port->peer->index].ifp = NULL;
	cards[port->index] = (struct card){ port->dev, port->ifp, if_gettransmitfn(port->ifp) };
	if_settransmitfn(port->ifp, transmit_between_interrupts);
}
