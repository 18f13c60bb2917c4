/* Opening QEMU's cards, and standing between the stack and the driver where a model differs from its chip. */
#include "test.h"

static if_transmit_fn_t workaround;

static struct card {
	device_t dev;
	if_t ifp;
	if_transmit_fn_t transmit; /* the driver's */
} cards[2];

static const struct card *
card_of(const struct ifnet *ifp)
{
	return (&cards[ifp == cards[1].ifp]);
}

/* QEMU's tulip does not poll its ring as the real chip does, so it is told after each frame. */
static int
transmit_and_demand_poll(if_t ifp, struct mbuf *m)
{
	const bus_size_t csr1 = 0x08;
	const struct card *card = card_of(ifp);
	int error = card->transmit(ifp, m);
	struct resource *regs = busdma_kit_resource_find(card->dev, SYS_RES_IOPORT, PCIR_BAR(0));

	if (regs == NULL)
		regs = busdma_kit_resource_find(card->dev, SYS_RES_MEMORY, PCIR_BAR(1));
	bus_write_4(regs, csr1, 1);
	return (error);
}

/*
 * QEMU's i8255x marks a frame as complete before it has written it, so no frame may be sent while
 * either card's interrupt handler is looking for one.
 */
static int
transmit_between_interrupts(if_t ifp, struct mbuf *m)
{
	sx_xlock(busdma_kit_handler_lock);
	int error = card_of(ifp)->transmit(ifp, m);
	sx_xunlock(busdma_kit_handler_lock);
	return (error);
}

static void
choose_workaround(const char *model)
{
	static struct sx handler_lock;

	if (strncmp(model, "tulip", strlen("tulip")) == 0) {
		workaround = transmit_and_demand_poll;
	} else if (strncmp(model, "i825", strlen("i825")) == 0 || strncmp(model, "i828", strlen("i828")) == 0) {
		sx_init_flags(&handler_lock, "interrupt handlers", SX_RECURSE);
		busdma_kit_handler_lock = &handler_lock;
		workaround = transmit_between_interrupts;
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
	choose_workaround(model);
	return (busdma_qemu_open((const char *[]){ descriptions[0], descriptions[1] }, 2, NULL, devs));
}

void
busdma_ether_adapt(const struct port *port)
{
	if (workaround == NULL)
		return;
	/* The other's interface may have been freed, and this one be in its place. */
	if (cards[port->peer->index].ifp == port->ifp)
		cards[port->peer->index].ifp = NULL;
	cards[port->index] = (struct card){ port->dev, port->ifp, if_gettransmitfn(port->ifp) };
	if_settransmitfn(port->ifp, workaround);
}
