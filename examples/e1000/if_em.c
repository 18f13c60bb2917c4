/* A driver for the e1000, as it would be written for FreeBSD. Its interrupt filter leaves the work to a task. */
#include <sys/param.h>
#include <sys/systm.h>
#include <sys/bus.h>
#include <sys/endian.h>
#include <sys/kernel.h>
#include <sys/lock.h>
#include <sys/mbuf.h>
#include <sys/module.h>
#include <sys/mutex.h>
#include <sys/rman.h>
#include <sys/socket.h>
#include <sys/sockio.h>
#include <sys/taskqueue.h>

#include <net/if.h>
#include <net/if_var.h>
#include <net/bpf.h>
#include <net/ethernet.h>
#include <net/if_media.h>
#include <net/if_types.h>

#include <machine/bus.h>

#include <dev/pci/pcireg.h>
#include <dev/pci/pcivar.h>

#include "if_emreg.h"

#define EM_SLOTS 32
#define EM_RING_SIZE (EM_SLOTS * sizeof(struct em_desc))
#define EM_MAX_TX_SEGS 8
#define EM_NEXT(slot) (((slot) + 1) % EM_SLOTS)
#define EM_INTERRUPTS (EM_INT_TX_DONE | EM_INT_LINK | EM_INT_RX_DONE | EM_INT_RX_OVERRUN)
#define EM_WATCHDOG_SECONDS 30

enum { EM_REGS, EM_IRQ, EM_RESOURCES };

#define EM_READ(sc, reg) bus_read_4((sc)->res[EM_REGS], (reg))
#define EM_WRITE(sc, reg, value) bus_write_4((sc)->res[EM_REGS], (reg), (value))

struct em_buffer {
	bus_dmamap_t map;
	struct mbuf *m;
	int last; /* a sent packet's last descriptor */
};

struct em_ring {
	volatile struct em_desc *descs;
	bus_dmamap_t desc_map;
	bus_addr_t busaddr;
	bool loaded;
	bus_dma_tag_t buffer_tag;
	/* A sent packet is in the slot of its first descriptor. */
	struct em_buffer buffers[EM_SLOTS];
	int next_done;
};

struct em_softc {
	device_t dev;
	if_t ifp;
	struct resource *res[EM_RESOURCES];
	void *intr_cookie;
	struct taskqueue *tq;
	struct task intr_task;
	struct ifmedia media;
	bus_dma_tag_t desc_tag;

	struct mtx mtx; /* guards what follows, and the interface's driver flags */
	struct em_ring tx, rx;
	struct em_buffer rx_spare;
	int tx_next, tx_free;
	struct callout watchdog;
	int tx_patience; /* seconds, or 0 while there is nothing to send */
};

static struct resource_spec em_resources[] = {
	[EM_REGS] = { SYS_RES_MEMORY, PCIR_BAR(0), RF_ACTIVE },
	[EM_IRQ] = { SYS_RES_IRQ, 0, RF_ACTIVE | RF_SHAREABLE },
	RESOURCE_SPEC_END
};

static callout_func_t em_watchdog;

static bool
em_is_running(const struct em_softc *sc)
{
	return ((if_getdrvflags(sc->ifp) & IFF_DRV_RUNNING) != 0);
}

static void
em_save_address(void *arg, bus_dma_segment_t *segs, int nseg, int error)
{
	struct em_ring *ring = arg;

	ring->loaded = error == 0 && nseg == 1;
	if (ring->loaded)
		ring->busaddr = segs[0].ds_addr;
}

static int
em_create_tag(struct em_softc *sc, bus_size_t alignment, bus_size_t size, int nsegments,
    bus_dma_tag_t *tag)
{
	return (bus_dma_tag_create(bus_get_dma_tag(sc->dev), alignment, 0, BUS_SPACE_MAXADDR,
	    BUS_SPACE_MAXADDR, NULL, NULL, size, nsegments, size, 0, NULL, NULL, tag));
}

static int
em_alloc_ring(struct em_softc *sc, struct em_ring *ring, int nsegments)
{
	void *descs;
	int error = bus_dmamem_alloc(sc->desc_tag, &descs, BUS_DMA_COHERENT | BUS_DMA_ZERO,
	    &ring->desc_map);

	if (error != 0)
		return (error);
	ring->descs = descs;
	bus_dmamap_load(sc->desc_tag, ring->desc_map, descs, EM_RING_SIZE, em_save_address, ring,
	    BUS_DMA_NOWAIT);
	error = ring->loaded ? em_create_tag(sc, 1, MCLBYTES, nsegments, &ring->buffer_tag) : ENOMEM;
	for (int i = 0; error == 0 && i < EM_SLOTS; i++)
		error = bus_dmamap_create(ring->buffer_tag, 0, &ring->buffers[i].map);
	return (error);
}

static void
em_free_ring(struct em_softc *sc, struct em_ring *ring)
{
	for (int i = 0; i < EM_SLOTS && ring->buffers[i].map != NULL; i++)
		bus_dmamap_destroy(ring->buffer_tag, ring->buffers[i].map);
	if (ring->buffer_tag != NULL)
		bus_dma_tag_destroy(ring->buffer_tag);
	if (ring->loaded) {
		bus_dmamap_sync(sc->desc_tag, ring->desc_map, BUS_DMASYNC_POSTREAD | BUS_DMASYNC_POSTWRITE);
		bus_dmamap_unload(sc->desc_tag, ring->desc_map);
	}
	if (ring->descs != NULL)
		bus_dmamem_free(sc->desc_tag, __DEVOLATILE(void *, ring->descs), ring->desc_map);
}

/* Takes a buffer back from the device. */
static struct mbuf *
em_reclaim(const struct em_ring *ring, struct em_buffer *buffer, bus_dmasync_op_t op)
{
	struct mbuf *m = buffer->m;

	if (m != NULL) {
		bus_dmamap_sync(ring->buffer_tag, buffer->map, op);
		bus_dmamap_unload(ring->buffer_tag, buffer->map);
		buffer->m = NULL;
	}
	return (m);
}

/* Puts a new buffer in a receive slot, and gives back the old one. On failure the old one stays. */
static int
em_replace_rx(struct em_softc *sc, int slot, struct mbuf **old)
{
	struct em_buffer fresh = { .map = sc->rx_spare.map, .m = m_getcl(M_NOWAIT, MT_DATA, M_PKTHDR) };
	bus_dma_segment_t seg;
	int nseg;

	if (fresh.m == NULL)
		return (ENOBUFS);
	fresh.m->m_len = fresh.m->m_pkthdr.len = MCLBYTES;
	int error = bus_dmamap_load_mbuf_sg(sc->rx.buffer_tag, fresh.map, fresh.m, &seg, &nseg,
	    BUS_DMA_NOWAIT);
	if (error != 0) {
		m_freem(fresh.m);
		return (error);
	}
	bus_dmamap_sync(sc->rx.buffer_tag, fresh.map, BUS_DMASYNC_PREREAD);
	*old = em_reclaim(&sc->rx, &sc->rx.buffers[slot], BUS_DMASYNC_POSTREAD);
	sc->rx_spare = sc->rx.buffers[slot];
	sc->rx.buffers[slot] = fresh;
	sc->rx.descs[slot].address = htole64(seg.ds_addr);
	return (0);
}

static void
em_ring_doorbell(struct em_softc *sc, const struct em_ring *ring, bus_size_t base, int tail)
{
	bus_dmamap_sync(sc->desc_tag, ring->desc_map, BUS_DMASYNC_PREREAD | BUS_DMASYNC_PREWRITE);
	EM_WRITE(sc, base + EM_RING_TAIL, (uint32_t)tail);
}

/* Whether the device has finished with a descriptor. */
static bool
em_is_done(const struct em_softc *sc, const struct em_ring *ring, int slot)
{
	bus_dmamap_sync(sc->desc_tag, ring->desc_map, BUS_DMASYNC_POSTREAD | BUS_DMASYNC_POSTWRITE);
	bool done = (ring->descs[slot].status & EM_STATUS_DONE) != 0;
	/* The descriptor's other fields must be no older than its status. */
	atomic_thread_fence_acq();
	return (done);
}

static void
em_rxeof(struct em_softc *sc)
{
	while (em_is_running(sc) && em_is_done(sc, &sc->rx, sc->rx.next_done)) {
		int slot = sc->rx.next_done;
		volatile struct em_desc *desc = &sc->rx.descs[slot];
		int len = le16toh(desc->length);
		struct mbuf *m = NULL;

		if ((desc->status & EM_STATUS_END_OF_PACKET) == 0 || desc->errors != 0 || len > MCLBYTES)
			if_inc_counter(sc->ifp, IFCOUNTER_IERRORS, 1);
		else if (em_replace_rx(sc, slot, &m) != 0)
			if_inc_counter(sc->ifp, IFCOUNTER_IQDROPS, 1);
		desc->status = 0;
		sc->rx.next_done = EM_NEXT(slot);
		em_ring_doorbell(sc, &sc->rx, EM_RX_RING, slot);
		if (m != NULL) {
			m->m_len = m->m_pkthdr.len = len;
			m->m_pkthdr.rcvif = sc->ifp;
			if_inc_counter(sc->ifp, IFCOUNTER_IPACKETS, 1);
			mtx_unlock(&sc->mtx);
			if_input(sc->ifp, m);
			mtx_lock(&sc->mtx);
		}
	}
}

static void
em_txeof(struct em_softc *sc)
{
	while (sc->tx_free < EM_SLOTS - 1) {
		int first = sc->tx.next_done, last = sc->tx.buffers[first].last;

		if (!em_is_done(sc, &sc->tx, last))
			return;
		m_freem(em_reclaim(&sc->tx, &sc->tx.buffers[first], BUS_DMASYNC_POSTWRITE));
		sc->tx_free += (last - first + EM_SLOTS) % EM_SLOTS + 1;
		sc->tx.next_done = EM_NEXT(last);
		if_inc_counter(sc->ifp, IFCOUNTER_OPACKETS, 1);
		if_setdrvflagbits(sc->ifp, 0, IFF_DRV_OACTIVE);
	}
	sc->tx_patience = 0;
}

/* Puts a packet in the ring, which has room. On failure the caller still owns *mp. */
static int
em_encap(struct em_softc *sc, struct mbuf **mp)
{
	struct em_buffer *buffer = &sc->tx.buffers[sc->tx_next];
	bus_dma_segment_t segs[EM_MAX_TX_SEGS];
	int nsegs, error = bus_dmamap_load_mbuf_sg(sc->tx.buffer_tag, buffer->map, *mp, segs, &nsegs,
	    BUS_DMA_NOWAIT | BUS_DMA_NOWRITE);

	if (error == EFBIG) {
		struct mbuf *shorter = m_defrag(*mp, M_NOWAIT);

		if (shorter == NULL)
			return (ENOBUFS);
		*mp = shorter;
		error = bus_dmamap_load_mbuf_sg(sc->tx.buffer_tag, buffer->map, *mp, segs, &nsegs,
		    BUS_DMA_NOWAIT | BUS_DMA_NOWRITE);
	}
	if (error != 0)
		return (error);

	buffer->m = *mp;
	bus_dmamap_sync(sc->tx.buffer_tag, buffer->map, BUS_DMASYNC_PREWRITE);
	for (int i = 0; i < nsegs; i++) {
		volatile struct em_desc *desc = &sc->tx.descs[sc->tx_next];

		desc->address = htole64(segs[i].ds_addr);
		desc->length = htole16((uint16_t)segs[i].ds_len);
		desc->command = EM_CMD_INSERT_CRC |
		    (i == nsegs - 1 ? EM_CMD_END_OF_PACKET | EM_CMD_REPORT_STATUS : 0);
		desc->status = 0;
		buffer->last = sc->tx_next;
		sc->tx_next = EM_NEXT(sc->tx_next);
	}
	sc->tx_free -= nsegs;
	return (0);
}

static void
em_start_locked(struct em_softc *sc)
{
	while (em_is_running(sc) && !if_sendq_empty(sc->ifp)) {
		if (sc->tx_free < EM_MAX_TX_SEGS) {
			if_setdrvflagbits(sc->ifp, IFF_DRV_OACTIVE, 0);
			return;
		}
		struct mbuf *m = if_dequeue(sc->ifp);
		if (m == NULL)
			return;
		if (em_encap(sc, &m) != 0) {
			if_inc_counter(sc->ifp, IFCOUNTER_OERRORS, 1);
			m_freem(m);
			continue;
		}
		ETHER_BPF_MTAP(sc->ifp, m);
		sc->tx_patience = EM_WATCHDOG_SECONDS;
		em_ring_doorbell(sc, &sc->tx, EM_TX_RING, sc->tx_next);
	}
}

static void
em_start(if_t ifp)
{
	struct em_softc *sc = if_getsoftc(ifp);

	mtx_lock(&sc->mtx);
	em_start_locked(sc);
	mtx_unlock(&sc->mtx);
}

static bool
em_has_link(const struct em_softc *sc)
{
	return ((EM_READ(sc, EM_STATUS) & EM_STATUS_LINK_UP) != 0);
}

static int
em_filter(void *arg)
{
	struct em_softc *sc = arg;

	/* The line may be shared. */
	if (EM_READ(sc, EM_ICR) == 0)
		return (FILTER_STRAY);
	taskqueue_enqueue(sc->tq, &sc->intr_task);
	return (FILTER_HANDLED);
}

static void
em_intr_task(void *arg, int pending __unused)
{
	struct em_softc *sc = arg;

	mtx_lock(&sc->mtx);
	if (em_is_running(sc)) {
		if_link_state_change(sc->ifp, em_has_link(sc) ? LINK_STATE_UP : LINK_STATE_DOWN);
		em_txeof(sc);
		em_start_locked(sc);
		em_rxeof(sc);
	}
	mtx_unlock(&sc->mtx);
}

/* After this the card does no DMA, and has no buffers. */
static void
em_stop(struct em_softc *sc)
{
	mtx_assert(&sc->mtx, MA_OWNED);
	EM_WRITE(sc, EM_IMC, ~0U);
	EM_WRITE(sc, EM_RCTL, 0);
	EM_WRITE(sc, EM_TCTL, 0);
	/* The read waits for the writes, and the delay for a transfer that had begun. */
	(void)EM_READ(sc, EM_STATUS);
	DELAY(10000);
	callout_stop(&sc->watchdog);
	if_setdrvflagbits(sc->ifp, 0, IFF_DRV_RUNNING | IFF_DRV_OACTIVE);
	for (int slot = 0; slot < EM_SLOTS; slot++) {
		m_freem(em_reclaim(&sc->rx, &sc->rx.buffers[slot], BUS_DMASYNC_POSTREAD));
		m_freem(em_reclaim(&sc->tx, &sc->tx.buffers[slot], BUS_DMASYNC_POSTWRITE));
	}
}

static void
em_start_ring(struct em_softc *sc, struct em_ring *ring, bus_size_t base, int tail)
{
	ring->next_done = 0;
	EM_WRITE(sc, base + EM_RING_LOW, (uint32_t)ring->busaddr);
	EM_WRITE(sc, base + EM_RING_HIGH, (uint32_t)(ring->busaddr >> 32));
	EM_WRITE(sc, base + EM_RING_BYTES, EM_RING_SIZE);
	EM_WRITE(sc, base + EM_RING_HEAD, 0);
	em_ring_doorbell(sc, ring, base, tail);
}

static int
em_init_locked(struct em_softc *sc)
{
	if (em_is_running(sc))
		return (0);
	/* The last run may have left descriptors that the card had written. */
	bus_dmamap_sync(sc->desc_tag, sc->rx.desc_map, BUS_DMASYNC_POSTREAD | BUS_DMASYNC_POSTWRITE);
	bus_dmamap_sync(sc->desc_tag, sc->tx.desc_map, BUS_DMASYNC_POSTREAD | BUS_DMASYNC_POSTWRITE);
	for (int slot = 0; slot < EM_SLOTS; slot++) {
		struct mbuf *none;
		int error = em_replace_rx(sc, slot, &none);

		if (error != 0) {
			em_stop(sc);
			return (error);
		}
		sc->rx.descs[slot].status = 0;
	}
	/* One slot of each ring stays empty, or a full ring would look like an empty one. */
	sc->tx_free = EM_SLOTS - 1;
	sc->tx_next = sc->tx_patience = 0;
	em_start_ring(sc, &sc->tx, EM_TX_RING, 0);
	em_start_ring(sc, &sc->rx, EM_RX_RING, EM_SLOTS - 1);
	EM_WRITE(sc, EM_CTRL, EM_READ(sc, EM_CTRL) | EM_CTRL_LINK_UP);
	EM_WRITE(sc, EM_TCTL, EM_TCTL_ENABLE | EM_TCTL_PAD);
	EM_WRITE(sc, EM_RCTL, EM_RCTL_ENABLE | EM_RCTL_BROADCAST | EM_RCTL_STRIP_CRC);
	EM_WRITE(sc, EM_IMS, EM_INTERRUPTS);
	if_setdrvflagbits(sc->ifp, IFF_DRV_RUNNING, 0);
	callout_reset(&sc->watchdog, hz, em_watchdog, sc);
	return (0);
}

static void
em_init(void *arg)
{
	struct em_softc *sc = arg;

	mtx_lock(&sc->mtx);
	(void)em_init_locked(sc);
	mtx_unlock(&sc->mtx);
}

static void
em_watchdog(void *arg)
{
	struct em_softc *sc = arg;

	callout_schedule(&sc->watchdog, hz);
	if (sc->tx_patience != 0 && --sc->tx_patience == 0) {
		if_printf(sc->ifp, "watchdog timeout\n");
		if_inc_counter(sc->ifp, IFCOUNTER_OERRORS, 1);
		em_stop(sc);
		(void)em_init_locked(sc);
	}
}

/* The card negotiates for itself, and that is the only choice. */
static int
em_media_change(if_t ifp __unused)
{
	return (0);
}

static void
em_media_status(if_t ifp, struct ifmediareq *request)
{
	request->ifm_status = IFM_AVALID | (em_has_link(if_getsoftc(ifp)) ? IFM_ACTIVE : 0);
}

static int
em_ioctl(if_t ifp, u_long command, caddr_t data)
{
	struct em_softc *sc = if_getsoftc(ifp);
	int error = 0;

	switch (command) {
	case SIOCSIFFLAGS:
		mtx_lock(&sc->mtx);
		if ((if_getflags(ifp) & IFF_UP) != 0)
			error = em_init_locked(sc);
		else
			em_stop(sc);
		mtx_unlock(&sc->mtx);
		return (error);
	case SIOCGIFMEDIA:
	case SIOCSIFMEDIA:
		return (ifmedia_ioctl(ifp, (struct ifreq *)(void *)data, &sc->media, command));
	default:
		return (ether_ioctl(ifp, command, data));
	}
}

static int
em_probe(device_t dev)
{
	if (pci_get_vendor(dev) != EM_VENDOR || pci_get_device(dev) != EM_82540EM)
		return (ENXIO);
	device_set_desc(dev, "Intel 82540EM");
	return (BUS_PROBE_DEFAULT);
}

static int
em_shutdown(device_t dev)
{
	struct em_softc *sc = device_get_softc(dev);

	mtx_lock(&sc->mtx);
	em_stop(sc);
	mtx_unlock(&sc->mtx);
	return (0);
}

/* It also undoes an attach that failed half-way. Each step stops what could restart the next. */
static int
em_detach(device_t dev)
{
	struct em_softc *sc = device_get_softc(dev);

	if (device_is_attached(dev)) {
		ether_ifdetach(sc->ifp);
		em_shutdown(dev);
		callout_drain(&sc->watchdog);
	}
	if (sc->intr_cookie != NULL)
		bus_teardown_intr(dev, sc->res[EM_IRQ], sc->intr_cookie);
	taskqueue_free(sc->tq);
	if (sc->rx_spare.map != NULL)
		bus_dmamap_destroy(sc->rx.buffer_tag, sc->rx_spare.map);
	em_free_ring(sc, &sc->rx);
	em_free_ring(sc, &sc->tx);
	if (sc->desc_tag != NULL)
		bus_dma_tag_destroy(sc->desc_tag);
	bus_release_resources(dev, em_resources, sc->res);
	ifmedia_removeall(&sc->media);
	if_free(sc->ifp);
	mtx_destroy(&sc->mtx);
	return (0);
}

static int
em_alloc_resources(struct em_softc *sc)
{
	int error = bus_alloc_resources(sc->dev, em_resources, sc->res);

	if (error != 0)
		return (error);
	em_shutdown(sc->dev);
	pci_enable_busmaster(sc->dev);
	error = em_create_tag(sc, 128, EM_RING_SIZE, 1, &sc->desc_tag);
	if (error == 0)
		error = em_alloc_ring(sc, &sc->tx, EM_MAX_TX_SEGS);
	if (error == 0)
		error = em_alloc_ring(sc, &sc->rx, 1);
	if (error == 0)
		error = bus_dmamap_create(sc->rx.buffer_tag, 0, &sc->rx_spare.map);
	if (error == 0)
		error = taskqueue_start_threads(&sc->tq, 1, PI_NET, "%s", device_get_nameunit(sc->dev));
	if (error == 0)
		error = bus_setup_intr(sc->dev, sc->res[EM_IRQ], INTR_TYPE_NET | INTR_MPSAFE, em_filter,
		    NULL, sc, &sc->intr_cookie);
	return (error);
}

static int
em_attach(device_t dev)
{
	struct em_softc *sc = device_get_softc(dev);
	if_t ifp = if_alloc(IFT_ETHER);
	uint8_t address[8];

	sc->dev = dev;
	sc->ifp = ifp;
	mtx_init(&sc->mtx, device_get_nameunit(dev), MTX_NETWORK_LOCK, MTX_DEF);
	callout_init_mtx(&sc->watchdog, &sc->mtx, 0);
	NET_TASK_INIT(&sc->intr_task, 0, em_intr_task, sc);
	sc->tq = taskqueue_create_fast("em", M_WAITOK, taskqueue_thread_enqueue, &sc->tq);
	ifmedia_init(&sc->media, 0, em_media_change, em_media_status);
	ifmedia_add(&sc->media, IFM_ETHER | IFM_AUTO, 0, NULL);
	ifmedia_set(&sc->media, IFM_ETHER | IFM_AUTO);

	int error = em_alloc_resources(sc);
	if (error != 0) {
		em_detach(dev);
		return (error);
	}

	if_initname(ifp, device_get_name(dev), device_get_unit(dev));
	if_setsoftc(ifp, sc);
	if_setflags(ifp, IFF_BROADCAST | IFF_SIMPLEX);
	if_setinitfn(ifp, em_init);
	if_setioctlfn(ifp, em_ioctl);
	if_setstartfn(ifp, em_start);
	if_setsendqlen(ifp, EM_SLOTS);
	if_setsendqready(ifp);
	le32enc(address, EM_READ(sc, EM_ADDRESS_LOW));
	le32enc(address + 4, EM_READ(sc, EM_ADDRESS_HIGH));
	ether_ifattach(ifp, address);
	return (0);
}

static device_method_t em_methods[] = {
	DEVMETHOD(device_probe, em_probe),
	DEVMETHOD(device_attach, em_attach),
	DEVMETHOD(device_detach, em_detach),
	DEVMETHOD(device_shutdown, em_shutdown),
	DEVMETHOD_END
};

static DEFINE_CLASS_0(em, em_driver, em_methods, sizeof(struct em_softc));
DRIVER_MODULE(em, pci, em_driver, NULL, NULL);
