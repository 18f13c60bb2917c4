/*
 * miibus(4). A PHY gets a driver that is linked in, if one wants it, and otherwise the kit's own
 * for standard copper PHYs.
 */
#ifndef BUSDMA_KIT_DEV_MII_MIIVAR_H
#define BUSDMA_KIT_DEV_MII_MIIVAR_H

#include <net/if_media.h>

#include <miibus_if.h>

/* The miibus device's softc. */
struct mii_data {
	struct ifmedia mii_media;
	if_t mii_ifp;
	LIST_HEAD(mii_softc_list, mii_softc) mii_phys;
	u_int mii_instance;
	u_int mii_media_status, mii_media_active;
};

/* A PHY device's ivars. */
struct mii_attach_args {
	struct mii_data *mii_data;
	u_int mii_phyno, mii_offset, mii_capmask, mii_flags;
	uint32_t mii_id1, mii_id2;
};

#define MII_TICK 1
#define MII_MEDIACHG 2
#define MII_POLLSTAT 3

struct mii_phy_funcs {
	int (*pf_service)(struct mii_softc *phy, struct mii_data *mii, int command);
	void (*pf_status)(struct mii_softc *phy);
	void (*pf_reset)(struct mii_softc *phy);
};

/* The start of a PHY device's softc. */
struct mii_softc {
	device_t mii_dev; /* the miibus */
	struct mii_data *mii_pdata;
	const struct mii_phy_funcs *mii_funcs;
	LIST_ENTRY(mii_softc) mii_list;
	u_int mii_phy, mii_offset, mii_inst, mii_flags;
	uint32_t mii_mpd_oui, mii_mpd_model, mii_mpd_rev;
	u_int mii_capmask, mii_capabilities, mii_extcapabilities;
	u_int mii_ticks, mii_anegticks;
	/* What the card's driver was last told. */
	u_int mii_media_status, mii_media_active;
};

#define MIIF_NOISOLATE 0x2
#define MIIF_HAVEFIBER 0x20
#define MIIF_HAVE_GTCR 0x40
#define MIIF_IS_1000X 0x80
#define MIIF_DOPAUSE 0x100
#define MIIF_FORCEANEG 0x400
#define MIIF_RX_DELAY 0x800
#define MIIF_TX_DELAY 0x1000
#define MIIF_NOMANPAUSE 0x100000
#define MIIF_FORCEPAUSE 0x200000
#define MIIF_MACPRIV0 0x1000000
#define MIIF_MACPRIV1 0x2000000
#define MIIF_MACPRIV2 0x4000000
#define MIIF_PHYPRIV0 0x10000000
#define MIIF_PHYPRIV1 0x20000000
#define MIIF_PHYPRIV2 0x40000000

#define MII_ANEGTICKS 5
#define MII_ANEGTICKS_GIGE 17
#define MII_OFFSET_ANY (-1)
#define MII_PHY_ANY (-1)

/* For a card's driver. */
DECLARE_CLASS(miibus_driver);
extern devclass_t miibus_devclass;
int mii_attach(device_t dev, device_t *miibus, if_t ifp, ifm_change_cb_t change, ifm_stat_cb_t status,
    int capmask, int address, int offset, int flags);
int mii_mediachg(struct mii_data *mii);
void mii_pollstat(struct mii_data *mii);
void mii_tick(struct mii_data *mii);

/* For a PHY's driver. */
struct mii_phydesc {
	uint32_t mpd_oui, mpd_model;
	const char *mpd_name;
};

#define MII_PHY_DESC(maker, model) \
	{ MII_OUI_##maker, MII_MODEL_##maker##_##model, MII_STR_##maker##_##model }
#define MII_PHY_END { 0, 0, NULL }

u_int mii_oui(u_int id1, u_int id2);
#define MII_OUI(id1, id2) mii_oui(id1, id2)
#define MII_MODEL(id2) ((id2) >> 4 & 0x3f)
#define MII_REV(id2) ((id2) & 0xf)

#define PHY_READ(phy, reg) MIIBUS_READREG((phy)->mii_dev, (phy)->mii_phy, reg)
#define PHY_WRITE(phy, reg, value) MIIBUS_WRITEREG((phy)->mii_dev, (phy)->mii_phy, reg, value)
#define PHY_SERVICE(phy, mii, command) (phy)->mii_funcs->pf_service(phy, mii, command)
#define PHY_STATUS(phy) (phy)->mii_funcs->pf_status(phy)
#define PHY_RESET(phy) (phy)->mii_funcs->pf_reset(phy)

int mii_phy_dev_probe(device_t dev, const struct mii_phydesc *list, int priority);
void mii_phy_dev_attach(device_t dev, u_int flags, const struct mii_phy_funcs *funcs, int add_media);
int mii_phy_detach(device_t dev);
void mii_phy_add_media(struct mii_softc *phy);
void mii_phy_reset(struct mii_softc *phy);
int mii_phy_auto(struct mii_softc *phy);
void mii_phy_setmedia(struct mii_softc *phy);
int mii_phy_tick(struct mii_softc *phy);
void mii_phy_update(struct mii_softc *phy, int command);
u_int mii_phy_flowstatus(struct mii_softc *phy);
void ukphy_status(struct mii_softc *phy);

#define miibus_get_flags(dev) (((const struct mii_attach_args *)device_get_ivars(dev))->mii_flags)
#define mii_dev_mac_softc(dev) device_get_softc(device_get_parent(device_get_parent(dev)))
#define mii_dev_mac_match(dev, name) \
	(strcmp(device_get_name(device_get_parent(device_get_parent(dev))), name) == 0)
#define mii_phy_mac_softc(phy) device_get_softc(device_get_parent((phy)->mii_dev))
#define mii_phy_mac_match(phy, name) \
	(strcmp(device_get_name(device_get_parent((phy)->mii_dev)), name) == 0)

#endif
