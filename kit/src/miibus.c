/* miibus(4): the device between a card and its PHYs. */
#include <dev/mii/mii.h>
#include <dev/mii/miivar.h>

#include "private.h"

/* The driver of last resort, in ukphy.c. */
DECLARE_CLASS(busdma_kit_ukphy);
DRIVER_MODULE(ukphy, miibus, busdma_kit_ukphy, NULL, NULL);

devclass_t miibus_devclass;

void
busdma_kit_mii_unheard(device_t dev __unused)
{
}

static int
miibus_probe(device_t dev)
{
	device_set_desc(dev, "MII bus");
	return (BUS_PROBE_SPECIFIC);
}

/* mii_attach() adds the PHYs afterwards. */
static int
miibus_attach(device_t dev __unused)
{
	return (0);
}

static int
miibus_detach(device_t dev)
{
	struct mii_data *mii = device_get_softc(dev);
	device_t *phys;
	int count;

	device_get_children(dev, &phys, &count);
	for (int i = 0; i < count; i++) {
		void *ivars = device_get_ivars(phys[i]);

		device_delete_child(dev, phys[i]);
		free(ivars, M_DEVBUF);
	}
	free(phys, M_TEMP);
	ifmedia_removeall(&mii->mii_media);
	return (0);
}

static int
miibus_readreg(device_t dev, int phy, int reg)
{
	return (MIIBUS_READREG(device_get_parent(dev), phy, reg));
}

static int
miibus_writereg(device_t dev, int phy, int reg, int value)
{
	return (MIIBUS_WRITEREG(device_get_parent(dev), phy, reg, value));
}

static void
miibus_statchg(device_t dev)
{
	MIIBUS_STATCHG(device_get_parent(dev));
}

static void
miibus_linkchg(device_t dev)
{
	const struct mii_data *mii = device_get_softc(dev);
	int state = LINK_STATE_UNKNOWN;

	MIIBUS_LINKCHG(device_get_parent(dev));
	if ((mii->mii_media_status & IFM_AVALID) != 0)
		state = (mii->mii_media_status & IFM_ACTIVE) != 0 ? LINK_STATE_UP : LINK_STATE_DOWN;
	if_link_state_change(mii->mii_ifp, state);
}

/* Chooses autonegotiation, or if that is not offered, the medium that was added last. */
static void
miibus_mediainit(device_t dev)
{
	struct mii_data *mii = device_get_softc(dev);
	struct ifmedia_entry *entry;

	MIIBUS_MEDIAINIT(device_get_parent(dev));
	LIST_FOREACH(entry, &mii->mii_media.ifm_list, ifm_list) {
		if (entry->ifm_media == (IFM_ETHER | IFM_AUTO))
			break;
	}
	mii->mii_media.ifm_cur = entry != NULL ? entry : LIST_FIRST(&mii->mii_media.ifm_list);
}

static device_method_t miibus_methods[] = {
	DEVMETHOD(device_probe, miibus_probe),
	DEVMETHOD(device_attach, miibus_attach),
	DEVMETHOD(device_detach, miibus_detach),
	DEVMETHOD(miibus_readreg, miibus_readreg),
	DEVMETHOD(miibus_writereg, miibus_writereg),
	DEVMETHOD(miibus_statchg, miibus_statchg),
	DEVMETHOD(miibus_linkchg, miibus_linkchg),
	DEVMETHOD(miibus_mediainit, miibus_mediainit),
	DEVMETHOD_END
};

DEFINE_CLASS_0(miibus, miibus_driver, miibus_methods, sizeof(struct mii_data));

static bool
phy_answers(device_t card, int address)
{
	int status = MIIBUS_READREG(card, address, MII_BMSR);

	return (status != 0xffff && (status & (BMSR_EXTSTAT | BMSR_MEDIAMASK)) != 0);
}

static bool
phy_is_attached(const struct mii_data *mii, int address)
{
	const struct mii_softc *phy;

	LIST_FOREACH(phy, &mii->mii_phys, mii_list) {
		if (phy->mii_phy == (u_int)address)
			return (true);
	}
	return (false);
}

static void
add_phy(device_t miibus, struct mii_attach_args args)
{
	struct mii_attach_args *ivars = malloc(sizeof(*ivars), M_DEVBUF, M_SURE);
	device_t phy = device_add_child(miibus, NULL, DEVICE_UNIT_ANY);

	args.mii_id1 = (uint32_t)miibus_readreg(miibus, (int)args.mii_phyno, MII_PHYIDR1);
	args.mii_id2 = (uint32_t)miibus_readreg(miibus, (int)args.mii_phyno, MII_PHYIDR2);
	*ivars = args;
	device_set_ivars(phy, ivars);
	(void)device_probe_and_attach(phy);
}

int
mii_attach(device_t dev, device_t *miibus, if_t ifp, ifm_change_cb_t change, ifm_stat_cb_t status,
    int capmask, int wanted_address, int wanted_offset, int flags)
{
	bool is_new = *miibus == NULL;

	if (wanted_address >= MII_NPHY || (wanted_address != MII_PHY_ANY && wanted_offset != MII_OFFSET_ANY))
		return (EINVAL);
	if (is_new)
		*miibus = device_add_child(dev, "miibus", DEVICE_UNIT_ANY);
	if (device_probe_and_attach(*miibus) != 0)
		panic("there is no DRIVER_MODULE(miibus, %s, ...)", device_get_name(dev));
	struct mii_data *mii = device_get_softc(*miibus);
	if (is_new) {
		mii->mii_ifp = ifp;
		ifmedia_init(&mii->mii_media, (int)IFM_IMASK, change, status);
		if_setcapabilitiesbit(ifp, IFCAP_LINKSTATE, 0);
		if_setcapenablebit(ifp, IFCAP_LINKSTATE, 0);
	}

	for (int address = 0, offset = 0; address < MII_NPHY; address++) {
		if ((wanted_address != MII_PHY_ANY && address != wanted_address) ||
		    !phy_answers(dev, address))
			continue;
		if ((wanted_offset == MII_OFFSET_ANY || offset == wanted_offset) &&
		    !phy_is_attached(mii, address)) {
			add_phy(*miibus, (struct mii_attach_args){ .mii_data = mii, .mii_phyno = (u_int)address,
			    .mii_offset = (u_int)offset, .mii_capmask = (u_int)capmask,
			    .mii_flags = (u_int)flags });
		}
		offset++;
	}
	if (!LIST_EMPTY(&mii->mii_phys))
		return (0);
	device_delete_child(dev, *miibus);
	*miibus = NULL;
	return (ENXIO);
}

/* Gives a command to the PHY whose medium is chosen. */
static int
command_chosen(struct mii_data *mii, int command)
{
	struct mii_softc *phy;

	LIST_FOREACH(phy, &mii->mii_phys, mii_list) {
		if (phy->mii_inst == IFM_INST((u_int)mii->mii_media.ifm_cur->ifm_media))
			return (PHY_SERVICE(phy, mii, command));
	}
	return (0);
}

static void
forget_status(struct mii_data *mii)
{
	mii->mii_media_status = 0;
	mii->mii_media_active = IFM_NONE;
}

int
mii_mediachg(struct mii_data *mii)
{
	const struct mii_softc *phy;

	forget_status(mii);
	LIST_FOREACH(phy, &mii->mii_phys, mii_list) {
		if (phy->mii_inst != IFM_INST((u_int)mii->mii_media.ifm_cur->ifm_media) &&
		    (phy->mii_flags & MIIF_NOISOLATE) == 0)
			PHY_WRITE(phy, MII_BMCR, PHY_READ(phy, MII_BMCR) | BMCR_ISO);
	}
	return (command_chosen(mii, MII_MEDIACHG));
}

void
mii_pollstat(struct mii_data *mii)
{
	forget_status(mii);
	(void)command_chosen(mii, MII_POLLSTAT);
}

void
mii_tick(struct mii_data *mii)
{
	(void)command_chosen(mii, MII_TICK);
}
