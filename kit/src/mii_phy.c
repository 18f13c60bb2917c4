/* What PHYs' drivers share, from clauses 22, 28 and 40 of IEEE 802.3. */
#include <dev/mii/mii.h>
#include <dev/mii/miivar.h>

/* Each mode, in the order in which autonegotiation prefers them. */
static const struct mode {
	int word;
	bool gigabit;
	u_int able;   /* its bit in the status register, or for gigabit in the extended one */
	int advertise; /* its bit in MII_ANAR, or for gigabit in MII_100T2CR */
	int control;
} modes[] = {
	{ IFM_1000_T | IFM_FDX, true, EXTSR_1000TFDX, GTCR_ADV_1000TFDX, BMCR_S1000 | BMCR_FDX },
	{ IFM_1000_T, true, EXTSR_1000THDX, GTCR_ADV_1000THDX, BMCR_S1000 },
	{ IFM_100_TX | IFM_FDX, false, BMSR_100TXFDX, ANAR_TX_FD, BMCR_S100 | BMCR_FDX },
	{ IFM_100_TX, false, BMSR_100TXHDX, ANAR_TX, BMCR_S100 },
	{ IFM_10_T | IFM_FDX, false, BMSR_10TFDX, ANAR_10_FD, BMCR_FDX },
	{ IFM_10_T, false, BMSR_10THDX, ANAR_10, 0 },
};

#define FOREACH_MODE(mode) for (const struct mode *mode = modes; mode != modes + nitems(modes); mode++)

static bool
is_able(const struct mii_softc *phy, const struct mode *mode)
{
	return (((mode->gigabit ? phy->mii_extcapabilities : phy->mii_capabilities) & mode->able) != 0);
}

static int
chosen_word(const struct mii_softc *phy)
{
	return (phy->mii_pdata->mii_media.ifm_cur->ifm_media);
}

/* The registers have the maker's number with the bits of each byte in reverse. */
u_int
mii_oui(u_int id1, u_int id2)
{
	u_int bits = id1 << 6 | id2 >> 10, oui = 0;

	for (int bit = 0; bit < 24; bit++)
		oui |= (bits >> bit & 1) << (bit ^ 7);
	return (oui);
}

int
mii_phy_dev_probe(device_t dev, const struct mii_phydesc *list, int priority)
{
	const struct mii_attach_args *args = device_get_ivars(dev);

	for (; list->mpd_name != NULL; list++) {
		if (list->mpd_oui == MII_OUI(args->mii_id1, args->mii_id2) &&
		    list->mpd_model == MII_MODEL(args->mii_id2)) {
			device_set_desc(dev, list->mpd_name);
			return (priority);
		}
	}
	return (ENXIO);
}

void
mii_phy_dev_attach(device_t dev, u_int flags, const struct mii_phy_funcs *funcs, int add_media)
{
	const struct mii_attach_args *args = device_get_ivars(dev);
	struct mii_softc *phy = device_get_softc(dev);

	*phy = (struct mii_softc){ .mii_dev = device_get_parent(dev), .mii_pdata = args->mii_data,
		.mii_funcs = funcs, .mii_phy = args->mii_phyno, .mii_offset = args->mii_offset,
		.mii_inst = args->mii_data->mii_instance++, .mii_flags = args->mii_flags | flags,
		.mii_mpd_oui = MII_OUI(args->mii_id1, args->mii_id2),
		.mii_mpd_model = MII_MODEL(args->mii_id2), .mii_mpd_rev = MII_REV(args->mii_id2),
		.mii_capmask = args->mii_capmask };
	LIST_INSERT_HEAD(&args->mii_data->mii_phys, phy, mii_list);
	if (!add_media)
		return;
	PHY_RESET(phy);
	phy->mii_capabilities = (u_int)PHY_READ(phy, MII_BMSR) & phy->mii_capmask;
	if ((phy->mii_capabilities & BMSR_EXTSTAT) != 0)
		phy->mii_extcapabilities = (u_int)PHY_READ(phy, MII_EXTSR);
	mii_phy_add_media(phy);
	MIIBUS_MEDIAINIT(phy->mii_dev);
}

int
mii_phy_detach(device_t dev)
{
	struct mii_softc *phy = device_get_softc(dev);

	LIST_REMOVE(phy, mii_list);
	return (0);
}

void
mii_phy_add_media(struct mii_softc *phy)
{
	struct ifmedia *media = &phy->mii_pdata->mii_media;
	int base = IFM_ETHER | (int)phy->mii_inst << IFM_ISHIFT;

	phy->mii_anegticks = MII_ANEGTICKS;
	for (const struct mode *mode = modes + nitems(modes); mode-- != modes;) {
		if (!is_able(phy, mode))
			continue;
		ifmedia_add(media, base | mode->word, 0, NULL);
		if (mode->gigabit) {
			phy->mii_flags |= MIIF_HAVE_GTCR;
			phy->mii_anegticks = MII_ANEGTICKS_GIGE;
		}
	}
	if ((phy->mii_capabilities & BMSR_ANEG) != 0 || LIST_EMPTY(&media->ifm_list))
		ifmedia_add(media, base | IFM_AUTO, 0, NULL);
}

void
mii_phy_reset(struct mii_softc *phy)
{
	int control = BMCR_RESET;

	PHY_WRITE(phy, MII_BMCR, BMCR_RESET);
	for (int tries = 0; tries < 100 && ((control = PHY_READ(phy, MII_BMCR)) & BMCR_RESET) != 0; tries++)
		DELAY(1000);
	if ((control & (BMCR_ISO | BMCR_PDOWN)) != 0)
		PHY_WRITE(phy, MII_BMCR, control & ~(BMCR_RESET | BMCR_ISO | BMCR_PDOWN));
}

/* Advertises the one mode, or if that is NULL, all that the PHY has. */
static void
advertise(struct mii_softc *phy, const struct mode *only)
{
	int slow = ANAR_CSMA | ((phy->mii_flags & MIIF_FORCEPAUSE) != 0 ? ANAR_PAUSE_SYM : 0), fast = 0;

	FOREACH_MODE(mode) {
		if (only == NULL ? is_able(phy, mode) : mode == only)
			*(mode->gigabit ? &fast : &slow) |= mode->advertise;
	}
	PHY_WRITE(phy, MII_ANAR, slow);
	if ((phy->mii_flags & MIIF_HAVE_GTCR) != 0)
		PHY_WRITE(phy, MII_100T2CR, fast);
}

int
mii_phy_auto(struct mii_softc *phy)
{
	advertise(phy, NULL);
	PHY_WRITE(phy, MII_BMCR, BMCR_AUTOEN | BMCR_STARTNEG);
	return (EJUSTRETURN);
}

void
mii_phy_setmedia(struct mii_softc *phy)
{
	int word = chosen_word(phy);

	FOREACH_MODE(mode) {
		if (mode->word == (IFM_SUBTYPE(word) | (word & IFM_FDX))) {
			/* Gigabit always negotiates, to settle whose clock is used. */
			bool negotiates = mode->gigabit || (phy->mii_flags & MIIF_FORCEANEG) != 0;

			advertise(phy, mode);
			PHY_WRITE(phy, MII_BMCR, mode->control | (negotiates ? BMCR_AUTOEN | BMCR_STARTNEG : 0));
			return;
		}
	}
	if ((PHY_READ(phy, MII_BMCR) & (BMCR_AUTOEN | BMCR_ISO)) != BMCR_AUTOEN ||
	    (phy->mii_flags & (MIIF_DOPAUSE | MIIF_FORCEANEG)) != 0)
		mii_phy_auto(phy);
}

/* The link's bit stays low after a loss until it has been read. */
static int
read_status(const struct mii_softc *phy)
{
	(void)PHY_READ(phy, MII_BMSR);
	return (PHY_READ(phy, MII_BMSR));
}

/* Starts over when negotiation has had its time and there is still no link. Until then there is no news. */
int
mii_phy_tick(struct mii_softc *phy)
{
	if (IFM_SUBTYPE(chosen_word(phy)) != IFM_AUTO || (read_status(phy) & BMSR_LINK) != 0) {
		phy->mii_ticks = 0;
	} else if (++phy->mii_ticks > (phy->mii_anegticks != 0 ? phy->mii_anegticks : MII_ANEGTICKS_GIGE)) {
		phy->mii_ticks = 0;
		PHY_RESET(phy);
		mii_phy_auto(phy);
	}
	return (phy->mii_ticks > 1 ? EJUSTRETURN : 0);
}

void
mii_phy_update(struct mii_softc *phy, int command)
{
	const struct mii_data *mii = phy->mii_pdata;

	if (command == MII_MEDIACHG || phy->mii_media_active != mii->mii_media_active) {
		MIIBUS_STATCHG(phy->mii_dev);
		phy->mii_media_active = mii->mii_media_active;
	}
	if (phy->mii_media_status != mii->mii_media_status) {
		MIIBUS_LINKCHG(phy->mii_dev);
		phy->mii_media_status = mii->mii_media_status;
	}
}

u_int
mii_phy_flowstatus(struct mii_softc *phy)
{
	if ((phy->mii_flags & MIIF_DOPAUSE) == 0)
		return (0);
	int ours = PHY_READ(phy, MII_ANAR), both = ours & PHY_READ(phy, MII_ANLPAR);
	if ((both & ANAR_PAUSE_SYM) != 0)
		return (IFM_FLOW | IFM_ETH_RXPAUSE | IFM_ETH_TXPAUSE);
	if ((both & ANAR_PAUSE_ASYM) == 0 || ((ours | PHY_READ(phy, MII_ANLPAR)) & ANAR_PAUSE_SYM) == 0)
		return (0);
	return (IFM_FLOW | ((ours & ANAR_PAUSE_SYM) != 0 ? IFM_ETH_RXPAUSE : IFM_ETH_TXPAUSE));
}

/* The best mode that both ends have advertised. */
static u_int
negotiated(struct mii_softc *phy)
{
	int slow = PHY_READ(phy, MII_ANAR) & PHY_READ(phy, MII_ANLPAR), fast = 0;

	if ((phy->mii_flags & MIIF_HAVE_GTCR) != 0)
		fast = PHY_READ(phy, MII_100T2CR) & PHY_READ(phy, MII_100T2SR) >> 2;
	FOREACH_MODE(mode) {
		if (((mode->gigabit ? fast : slow) & mode->advertise) != 0)
			return ((u_int)mode->word | ((mode->word & IFM_FDX) != 0 ? mii_phy_flowstatus(phy) : IFM_HDX));
	}
	return (IFM_NONE);
}

void
ukphy_status(struct mii_softc *phy)
{
	struct mii_data *mii = phy->mii_pdata;
	int status = read_status(phy), control = PHY_READ(phy, MII_BMCR);

	mii->mii_media_status = IFM_AVALID | ((status & BMSR_LINK) != 0 ? IFM_ACTIVE : 0);
	if ((control & BMCR_ISO) != 0) {
		mii->mii_media_status = 0;
		mii->mii_media_active = IFM_ETHER | IFM_NONE;
	} else if ((control & BMCR_AUTOEN) == 0) {
		mii->mii_media_active = (u_int)chosen_word(phy);
	} else {
		mii->mii_media_active = IFM_ETHER | ((status & BMSR_ACOMP) != 0 ? negotiated(phy) : IFM_NONE);
	}
}
