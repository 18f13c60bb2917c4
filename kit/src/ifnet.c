/* ifnet(9): an Ethernet interface's life, and the calls that pass between its driver and the stack. */
#include <net/ethernet.h>
#include <net/if_types.h>

#include <busdma/kit.h>

#include "private.h"

static MALLOC_DEFINE(M_IFNET, "ifnet", "interfaces");
KIT_MUTEX(interfaces_lock, "ifnet");
struct sx ifnet_sxlock = { .sx_name = "ifnet_sx", .sx_flags = SX_RECURSE };

/* An ifnet, with what only the stack sees. The mutex guards all of that. */
struct interface {
	struct ifnet ifnet;
	int references;
	/* From ether_ifattach() to ether_ifdetach() it is on the list, and the stack may call the driver. */
	bool attached;
	int calls; /* that the stack is in the middle of */
	busdma_receiver_t *receiver;
	void *receiver_arg;
	LIST_ENTRY(interface) link;
};

static LIST_HEAD(interface_list, interface) interfaces;

static struct interface *
interface_of(if_t ifp)
{
	return (__containerof(ifp, struct interface, ifnet));
}

static int
transmit_by_queue(if_t ifp, struct mbuf *m)
{
	int error = busdma_kit_ifq_append(&ifp->if_snd, m);

	if (error != 0)
		if_inc_counter(ifp, IFCOUNTER_OQDROPS, 1);
	else if ((ifp->if_drv_flags & IFF_DRV_OACTIVE) == 0)
		if_start(ifp);
	return (error);
}

static void
deliver(if_t ifp, struct mbuf *m)
{
	struct interface *interface = interface_of(ifp);

	mtx_lock(&interfaces_lock);
	busdma_receiver_t *receiver = (ifp->if_flags & IFF_UP) != 0 ? interface->receiver : NULL;
	void *arg = interface->receiver_arg;
	mtx_unlock(&interfaces_lock);

	for (struct mbuf *next; m != NULL; m = next) {
		KASSERT((m->m_flags & M_PKTHDR) != 0 && m->m_pkthdr.rcvif == ifp,
		    ("%s passed up a frame with no packet header, or a wrong rcvif", if_name(ifp)));
		next = m->m_nextpkt;
		m->m_nextpkt = NULL;
		bool has_header = m->m_len >= ETHER_HDR_LEN;
		if (!has_header) {
			if_printf(ifp, "dropped a frame whose first mbuf has only %d bytes\n", m->m_len);
			if_inc_counter(ifp, IFCOUNTER_IERRORS, 1);
		}
		if ((m->m_flags & M_HASFCS) != 0)
			m_adj(m, -ETHER_CRC_LEN);
		m->m_flags &= ~M_HASFCS;
		if (receiver != NULL && has_header)
			receiver(arg, m);
		else
			m_freem(m);
	}
}

if_t
busdma_kit_if_alloc(u_char type, const char *site)
{
	KASSERT(type == IFT_ETHER, ("%s: the kit has only Ethernet interfaces", site));
	struct interface *interface = busdma_kit_malloc(1, sizeof(*interface), M_IFNET, M_WAITOK, site);
	*interface = (struct interface){ .references = 1, .ifnet = { .if_transmit = transmit_by_queue,
		.if_qflush = if_qflush, .if_input = deliver, .if_get_counter = if_get_counter_default,
		.if_snd.ifq_maxlen = IFQ_MAXLEN } };
	TAILQ_INIT(&interface->ifnet.if_multiaddrs);
	mtx_init(&interface->ifnet.if_snd.ifq_mtx, "if send queue", NULL, MTX_DEF);
	return (&interface->ifnet);
}

void
if_initname(if_t ifp, const char *name, int unit)
{
	ifp->if_dname = name;
	ifp->if_dunit = unit;
	snprintf(ifp->if_xname, sizeof(ifp->if_xname), "%s%d", name, unit);
}

void
if_ref(if_t ifp)
{
	mtx_lock(&interfaces_lock);
	interface_of(ifp)->references++;
	mtx_unlock(&interfaces_lock);
}

void
if_rele(if_t ifp)
{
	mtx_lock(&interfaces_lock);
	bool last = --interface_of(ifp)->references == 0;
	mtx_unlock(&interfaces_lock);
	if (last) {
		if_qflush(ifp);
		mtx_destroy(&ifp->if_snd.ifq_mtx);
		free(interface_of(ifp), M_IFNET);
	}
}

void
if_free(if_t ifp)
{
	busdma_kit_assert_live(interface_of(ifp), M_IFNET, "if_free()");
	KASSERT((ifp->if_flags & IFF_DYING) == 0, ("%s is freed twice", if_name(ifp)));
	KASSERT(!interface_of(ifp)->attached, ("%s is freed without ether_ifdetach()", if_name(ifp)));
	if_setflagbits(ifp, IFF_DYING, 0);
	if_rele(ifp);
}

void
ether_ifattach(if_t ifp, const uint8_t *address)
{
	static const uint8_t broadcast[ETHER_ADDR_LEN] = { 0xff, 0xff, 0xff, 0xff, 0xff, 0xff };

	ifp->if_mtu = ETHERMTU;
	ifp->if_hdrlen = ETHER_HDR_LEN;
	ifp->if_broadcastaddr = broadcast;
	ifp->if_lladdr = (struct sockaddr_dl){ .sdl_family = AF_LINK, .sdl_alen = ETHER_ADDR_LEN };
	memcpy(IF_LLADDR(ifp), address, ETHER_ADDR_LEN);
	if_printf(ifp, "Ethernet address: %6D\n", address, ":");
	mtx_lock(&interfaces_lock);
	interface_of(ifp)->attached = true;
	LIST_INSERT_HEAD(&interfaces, interface_of(ifp), link);
	mtx_unlock(&interfaces_lock);
}

void
ether_ifdetach(if_t ifp)
{
	struct interface *interface = interface_of(ifp);

	mtx_lock(&interfaces_lock);
	bool attached = interface->attached;
	if (attached)
		LIST_REMOVE(interface, link);
	interface->attached = false;
	while (interface->calls != 0)
		msleep(&interface->calls, &interfaces_lock, 0, "ifdetach", 0);
	if_setflagbits(ifp, 0, IFF_UP);
	mtx_unlock(&interfaces_lock);
	if (attached)
		ifp->if_qflush(ifp);
}

void
if_input(if_t ifp, struct mbuf *m)
{
	ifp->if_input(ifp, m);
}

void
if_start(if_t ifp)
{
	ifp->if_start(ifp);
}

int
if_transmit(if_t ifp, struct mbuf *m)
{
	return (ifp->if_transmit(ifp, m));
}

void
if_qflush(if_t ifp)
{
	IFQ_PURGE(&ifp->if_snd);
}

uint64_t
if_get_counter_default(if_t ifp, ift_counter counter)
{
	return (atomic_load_64(&ifp->if_counters[counter]));
}

if_t
busdma_if_find(device_t dev)
{
	const char *name = device_get_nameunit(dev);
	const void *softc = device_get_softc(dev);
	struct interface *interface;

	if (name == NULL)
		return (NULL);
	mtx_lock(&interfaces_lock);
	LIST_FOREACH(interface, &interfaces, link) {
		if (interface->ifnet.if_softc == softc || strcmp(if_name(&interface->ifnet), name) == 0) {
			interface->references++;
			break;
		}
	}
	mtx_unlock(&interfaces_lock);
	return (interface == NULL ? NULL : &interface->ifnet);
}

void
busdma_if_receive(if_t ifp, busdma_receiver_t *receiver, void *arg)
{
	mtx_lock(&interfaces_lock);
	interface_of(ifp)->receiver = receiver;
	interface_of(ifp)->receiver_arg = arg;
	mtx_unlock(&interfaces_lock);
}

static bool
begin_call(if_t ifp)
{
	mtx_lock(&interfaces_lock);
	bool attached = interface_of(ifp)->attached;
	interface_of(ifp)->calls += attached;
	mtx_unlock(&interfaces_lock);
	return (attached);
}

static int
end_call(if_t ifp, int error)
{
	mtx_lock(&interfaces_lock);
	if (--interface_of(ifp)->calls == 0)
		wakeup(&interface_of(ifp)->calls);
	mtx_unlock(&interfaces_lock);
	return (error);
}

int
busdma_if_send(if_t ifp, struct mbuf *m)
{
	M_ASSERTPKTHDR(m);
	if (!begin_call(ifp)) {
		m_freem(m);
		return (ENXIO);
	}
	if ((ifp->if_flags & IFF_UP) == 0 || (ifp->if_drv_flags & IFF_DRV_RUNNING) == 0) {
		m_freem(m);
		return (end_call(ifp, ENETDOWN));
	}
	return (end_call(ifp, if_transmit(ifp, m)));
}

int
busdma_if_ioctl(if_t ifp, u_long command, void *data)
{
	return (begin_call(ifp) ? end_call(ifp, ifp->if_ioctl(ifp, command, data)) : ENXIO);
}

int
busdma_if_set_up(if_t ifp, bool up)
{
	struct ifreq request = { .ifr_name = "" };

	if (!begin_call(ifp))
		return (ENXIO);
	mtx_lock(&interfaces_lock);
	if_setflagbits(ifp, up ? IFF_UP : 0, up ? 0 : IFF_UP);
	request.ifr_flags = (short)(ifp->if_flags | ifp->if_drv_flags);
	mtx_unlock(&interfaces_lock);
	if (!up)
		ifp->if_qflush(ifp);
	return (end_call(ifp, ifp->if_ioctl(ifp, SIOCSIFFLAGS, (caddr_t)&request)));
}
