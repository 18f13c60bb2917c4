/* ifnet(9), between a driver and the stack. */
#include "card.h"

#include <net/ethernet.h>
#include <net/if_types.h>

#include <busdma/kit.h>

static if_t own;
static atomic_int starting, started, received;

static int
control(if_t ifp, u_long command, caddr_t data)
{
	if (command != SIOCSIFFLAGS)
		return (ether_ioctl(ifp, command, data));
	return (if_setdrvflags(ifp, (if_getflags(ifp) & IFF_UP) != 0 ? IFF_DRV_RUNNING : 0));
}

/* It takes its time, and leaves the frames in the queue. */
static void
start(if_t ifp __unused)
{
	starting++;
	nap(5);
	started++;
}

static int
attach(device_t dev)
{
	own = if_alloc(IFT_ETHER);
	if_initname(own, device_get_name(dev), device_get_unit(dev));
	if_setioctlfn(own, control);
	if_setstartfn(own, start);
	if_setsendqlen(own, 2);
	ether_ifattach(own, (const uint8_t *)"\2\0\0\0\0\1");
	return (0);
}

static int
detach(device_t dev __unused)
{
	ether_ifdetach(own);
	CHECK(starting == started && if_sendq_empty(own));
	if_free(own);
	return (0);
}

static if_t
attached(void)
{
	card = (struct card){ .attach = attach, .detach = detach };
	OK(device_probe_and_attach(DEVICE));
	return (busdma_if_find(DEVICE));
}

static struct mbuf *
frame(void)
{
	struct mbuf *m = m_gethdr(M_WAITOK, MT_DATA);

	m->m_len = m->m_pkthdr.len = ETHER_MIN_LEN;
	m->m_pkthdr.rcvif = own;
	return (m);
}

static void
send_one(void *ifp)
{
	OK(busdma_if_send(ifp, frame()));
}

TEST(frames_queue_only_while_there_is_room_and_the_interface_is_running)
{
	if_t ifp = attached();

	EQUAL(busdma_if_send(ifp, frame()), ENETDOWN);
	OK(busdma_if_set_up(ifp, true));
	send_one(ifp);
	if_setdrvflagbits(ifp, IFF_DRV_OACTIVE, 0);
	send_one(ifp);
	EQUAL(busdma_if_send(ifp, frame()), ENOBUFS);
	CHECK(started == 1 && if_getcounter(ifp, IFCOUNTER_OQDROPS) == 1);
	EQUAL(busdma_if_ioctl(ifp, SIOCSIFMTU, &(struct ifreq){ .ifr_mtu = ETHERMTU + 1 }), EINVAL);
	OK(device_detach(DEVICE));
	EQUAL(busdma_if_send(ifp, frame()), ENXIO);
	if_rele(ifp);
}

TEST(a_detach_waits_for_a_sender)
{
	if_t ifp = attached();
	struct thread *sender;

	OK(busdma_if_set_up(ifp, true));
	OK(kthread_add(send_one, ifp, NULL, &sender, 0, 0, "sender"));
	AWAIT(starting == 1);
	OK(device_detach(DEVICE));
	OK(kthread_join(sender, 0));
	if_rele(ifp);
}

static void
receive(void *arg __unused, struct mbuf *m)
{
	EQUAL(m->m_flags & M_HASFCS, 0);
	received += m->m_pkthdr.len;
	m_freem(m);
}

TEST(each_frame_of_a_list_is_received_without_its_crc)
{
	if_t ifp = attached();
	struct mbuf *m = frame();

	busdma_if_receive(ifp, receive, NULL);
	if_input(ifp, frame());
	OK(busdma_if_set_up(ifp, true));
	m->m_flags |= M_HASFCS;
	m->m_nextpkt = frame();
	if_input(ifp, m);
	EQUAL(received, 2 * ETHER_MIN_LEN - ETHER_CRC_LEN);
	OK(device_detach(DEVICE));
	if_rele(ifp);
}

TEST(a_drivers_ring_keeps_its_order_and_frees_what_does_not_fit)
{
	struct buf_ring *ring = buf_ring_alloc(4, M_DEVBUF, M_WAITOK, NULL);
	struct mbuf *first = frame(), *second = frame();

	OK(drbr_enqueue(NULL, ring, first) || drbr_enqueue(NULL, ring, second) ||
	    drbr_enqueue(NULL, ring, frame()));
	EQUAL(drbr_enqueue(NULL, ring, frame()), ENOBUFS);
	CHECK(drbr_peek(NULL, ring) == first);
	drbr_advance(NULL, ring);
	m_freem(first);
	CHECK(drbr_peek(NULL, ring) == second && drbr_inuse(NULL, ring) == 2);
	drbr_flush(NULL, ring);
	buf_ring_free(ring, M_DEVBUF);
}

TEST(a_frame_whose_first_mbuf_lacks_the_header_is_dropped)
{
	if_t ifp = attached();
	struct mbuf *m = frame();

	busdma_if_receive(ifp, receive, NULL);
	OK(busdma_if_set_up(ifp, true));
	M_PREPEND(m, ETHER_HDR_LEN - 1, M_WAITOK);
	if_input(ifp, m);
	CHECK(received == 0 && if_getcounter(ifp, IFCOUNTER_IERRORS) == 1);
	OK(device_detach(DEVICE));
	if_rele(ifp);
}
